"""The inputs on scales that suit a learner."""
