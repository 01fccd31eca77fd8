"""The file formats that users bring. These readers return named arrays or a table, and give them no meaning."""
