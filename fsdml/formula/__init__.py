"""From a formula and a data frame to arrays. Every check on users' data lives here."""
