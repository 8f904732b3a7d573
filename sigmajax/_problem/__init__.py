"""The boundary: what users pass is converted, checked and traced here, once."""
