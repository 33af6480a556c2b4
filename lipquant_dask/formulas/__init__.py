"""Events and other formulas over a model's responses and inputs. They are parsed, and never run as code."""
