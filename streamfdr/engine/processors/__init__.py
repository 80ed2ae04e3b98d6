"""A processor applies decoded events to the accounts. There is one for each kind of mode."""
