"""Reading scenario files and running their studies."""
