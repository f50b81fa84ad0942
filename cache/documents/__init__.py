"""The document cache: columns of field values, and the plans that search them."""
