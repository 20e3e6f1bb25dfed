"""What a person looks at: the diagnostic sheets, the overview and the review page."""
