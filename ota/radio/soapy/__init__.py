"""USRPs and other devices, through SoapySDR."""
