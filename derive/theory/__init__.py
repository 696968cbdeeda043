"""The forms, written once, and what follows from them in any backend: expectations and tests."""
