"""Models for people with a table: frames in, core calls, labelled results out. Import them from `survjax`."""
