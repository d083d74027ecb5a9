"""What the build hooks share, and the hatchling plugin."""
