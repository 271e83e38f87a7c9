"""Tables as people save them: separated text, and workbooks."""
