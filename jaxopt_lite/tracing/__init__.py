"""Users' functions as pytrees, and their derivatives as matrices."""
