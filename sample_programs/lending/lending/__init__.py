"""The loan desk of a library.

Run `lending-migrate`, then serve `lending.api:create_app` as an ASGI factory. LENDING_DATABASE
holds the database's URL.
"""
