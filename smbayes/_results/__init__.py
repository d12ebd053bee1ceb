"""What a fit returns, and the tables that it prints."""
