"""One file format a file. Each reader returns `Contents`, and `io.reading` chooses among them."""
