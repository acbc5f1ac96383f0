"""The yardsticks for a site's bill: a plain load balancer, and the least that hindsight allows."""
