"""Tables, images and archives to and from plain arrays. Private."""
