"""What the readers share: tensors that depend on the input, and their lowering to a `Network`.

A reader runs a model's operators on `Signal`s. Affine operators compose matrices. An activation
makes a new `Source`, of which later signals are affine maps, and `lowering` sets those in layers.
"""
