"""The types that describe a model on its data: equations, parameters, effects and errors."""
