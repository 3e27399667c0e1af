"""Tables, as people, Fortran, NumPy, pandas, R and spreadsheets write them."""
