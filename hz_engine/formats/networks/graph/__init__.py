"""What the readers share: tensors that depend on the input, and the `Graph` that they make.

A reader runs a model's operators on `Signal`s. Affine operators compose matrices. An activation
makes a new `Source`, of which later signals are affine maps, and `gathering` numbers those in use.
"""
