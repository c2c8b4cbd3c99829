"""Reading history back: the present, timelines and reports."""
