"""From a posterior to error bars."""
