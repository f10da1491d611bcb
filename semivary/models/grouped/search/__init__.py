"""The default search for shared curves. `descent` is the way in."""
