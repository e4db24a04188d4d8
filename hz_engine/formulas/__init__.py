"""Users' formulas as `Function`s: text is parsed, and Python functions are traced."""
