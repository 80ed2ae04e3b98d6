"""`--report`: one self-contained page, of bounded size however long the stream."""
