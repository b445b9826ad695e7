"""Problems in two linked parts."""
