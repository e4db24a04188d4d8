"""Operations that make sets from sets."""
