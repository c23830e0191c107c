"""Events, resets and impulses. Start with `detector.py`, which says what each file does."""
