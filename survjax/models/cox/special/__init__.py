"""Cox fits whose likelihood is not the ordinary partial one."""
