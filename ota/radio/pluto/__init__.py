"""AD936x boards, through libiio."""
