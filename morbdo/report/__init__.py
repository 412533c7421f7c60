"""What is sent to people: the HTML page and the workbook.

Both say the same things, which `overview` and `record` put into words. `page/` holds the page's template,
style and script, and `payload` the numbers that the script works on.
"""
