"""The database, which is the truth: SQLite or PostgreSQL through SQLAlchemy and Alembic.

The modules' functions take a connection, from `Database.read` or inside `Database.write`.
"""
