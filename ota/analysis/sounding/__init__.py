"""What a run's channel estimates say of the channel: gain, delay, Doppler, fading and space."""
