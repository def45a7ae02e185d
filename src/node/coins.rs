//! The wallet's coins: those that can be spent, and those that are left alone.
