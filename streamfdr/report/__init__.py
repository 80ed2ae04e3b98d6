"""What people read about answers: the headline, the listing, and a page of bounded size."""
