"""A checked model, row by row: its transitions and measurements, and the filter's two steps."""
