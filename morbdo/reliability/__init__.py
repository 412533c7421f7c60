"""How reliable given designs are. Start at `certify.py` for first order, `verification.py` for sampling."""
