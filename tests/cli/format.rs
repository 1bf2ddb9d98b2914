//! Old repositories, and the format document.
