"""The forms, written once, and what follows from them in any reading: expectations and tests."""
