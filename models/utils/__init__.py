"""The base classes of all methods, and one mixin for each add-on."""
