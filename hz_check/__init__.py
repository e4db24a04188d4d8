"""The checker of certificates. It imports nothing of the engine, and no solver.

All that a wrong "proved" could come from is in `trusted/` and `__main__.py`. A fault in `guessing/`
can only make it reject a proof.
"""
