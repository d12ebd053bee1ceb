"""The classical tests of instrumental variables. They read the data, and no estimates."""
