"""Tables as people save them: their sheets, numbers and dates, and the layouts of counts over time."""
