"""The methods that a run can name, and the stages that `auto` goes through."""
