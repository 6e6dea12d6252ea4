"""The models behind estimated weights."""
