"""Read data frames and arrays, clean their columns, and select the rows to use."""
