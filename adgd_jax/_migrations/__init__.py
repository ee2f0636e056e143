"""What is here only to open the states and pickles of earlier releases."""
