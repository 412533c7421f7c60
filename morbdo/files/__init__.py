"""Result files, and tables read and written."""
