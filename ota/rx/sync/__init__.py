"""Search, lock and tracking of timing and CFO; cell search; diagnosis when nothing locks."""
