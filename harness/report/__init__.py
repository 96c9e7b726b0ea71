"""A result for people and for CI: the HTML report, JUnit XML and the terminal's verdict. Users' text stays text in
each."""
