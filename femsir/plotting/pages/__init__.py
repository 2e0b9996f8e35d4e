"""The web pages: their templates, and the parts of them that are text. `plotting.report` is the way in."""
