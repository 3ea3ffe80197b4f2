"""Turn labelled data into plain rows of numbers, by steps that are replayed at prediction."""
