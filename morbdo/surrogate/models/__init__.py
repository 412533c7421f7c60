"""The kriging models of one slow function, which know nothing of reliability. Start at `emulator`."""
