"""What a run stores, and using it afterwards."""
