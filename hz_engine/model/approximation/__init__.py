"""How the sets that users give become polyhedra. Every analysis comes this way, and names a `Side`.

A proof needs outer sets for the starts, the noise and what is to be avoided, which includes the
outside of a safe set. A violation needs inner ones.
"""
