"""An XCP slave, and the A2L file that describes it."""
