"""`coxph`, and all that follows from a Cox fit."""
