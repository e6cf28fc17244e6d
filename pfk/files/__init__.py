"""The reader of series and environments from text files and workbooks."""
